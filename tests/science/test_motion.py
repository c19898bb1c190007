import numpy as np
import pytest
from astropy import units
from astropy.coordinates import GCRS, SkyCoord
from astropy.table import QTable
from astropy.time import Time
from scipy import stats

from vip_rsm import RSMWarning, Star, classify_field, classify_motion
from vip_rsm.io.astrometry import Astrometry, read_astrometry
from vip_rsm.science.evidence import log_evidence
from vip_rsm.science.matching import Sighting, matched
from vip_rsm.science.tracks import Host

from .common import MAS_A_YEAR, star


@pytest.fixture(scope="module")
def published(real_data):
    folder = real_data / "astrometry"

    def host(name):
        (row,) = (r for r in QTable.read(folder / "host_stars.csv") if r["name"] == name)
        motion = {"pm_ra_cosdec": row["pmra_gaia"], "pm_dec": row["pmdec_gaia"]}
        motion = {name: value * MAS_A_YEAR for name, value in motion.items()}
        place = SkyCoord(row["RA_ICRS"], row["DE_ICRS"], unit="deg", **motion)
        return Star(parallax=row["plx"] * units.mas, coordinates=place)

    files = {"GJ504": "GJ504", "betaPic": "betaPic", "HD165054": "hd165054_orbitizelike"}
    return {name: (folder / f"{file}.csv", host(name)) for name, file in files.items()}


def table(mjd, places, error=2.0):
    errors = np.full(len(mjd), error)
    columns = {"raoff": places.imag, "raoff_err": errors, "decoff": places.real}
    return QTable({"epoch": mjd, **columns, "decoff_err": errors})


@pytest.mark.parametrize("name", ["GJ504", "betaPic"])
def test_real_companions_are_bound(published, name):
    motion = classify_motion(*published[name])
    _, chi2, freedom, _ = motion.fits[0]
    assert motion.verdict == "bound" and motion.probability_bound > 0.999 and chi2 < 1.5 * freedom


def test_real_background_stars_need_a_motion_of_their_own(published):
    field = classify_field(*published["HD165054"], verbose=False)
    assert list(field.objects["verdict"]) == ["background"] * 2
    first = field.motions["0"]
    np.testing.assert_allclose(first.fits["chi2"][1:], [13, 259, 28962], rtol=2e-3, atol=1)
    labels = [text.get_text() for text in first.plot().legends[0].texts]
    assert labels == ["bound", "background", "fixed background"]
    with pytest.raises(ValueError, match="objects 0, 1; choose one"):
        classify_motion(*published["HD165054"])


def test_the_fixed_track_is_astropys_apparent_motion():
    host, times = star(), Time(58000 + np.arange(0, 400, 57), format="mjd")
    motion = {name: getattr(host.coordinates, name) for name in ("pm_ra_cosdec", "pm_dec")}
    near = SkyCoord(80 * units.deg, -50 * units.deg, 10 * units.pc, obstime=times[0], **motion)
    seen, far = (
        each.transform_to(GCRS(obstime=times))
        for each in (
            SkyCoord(near.apply_space_motion(times).data.without_differentials()),
            SkyCoord(80 * units.deg, -50 * units.deg, 1e7 * units.pc),
        )
    )
    east, north = (each.to_value(units.mas) for each in seen.spherical_offsets_to(far))
    track = Host.of(host).fixed_background(times.mjd)
    np.testing.assert_allclose(track - track[0], north - north[0] + 1j * (east - east[0]), atol=0.1)


def test_evidence_of_a_gaussian_has_its_closed_form():
    centre, width = np.array([[1.0], [-2.0], [0.5]]), 0.02
    found, samples = log_evidence(lambda x: stats.norm.logpdf(x, centre, width).sum(axis=0), 3)
    assert found == pytest.approx(stats.norm.logpdf(centre, 0, np.hypot(1, width)).sum(), abs=0.4)
    np.testing.assert_allclose(samples.std(axis=1), width, rtol=0.15)


def test_epochs_too_close_cannot_decide_and_one_night_leaves_the_prior():
    for days in (2, 0):
        motion = classify_motion(
            table([58000, 58000 + days], np.full(2, 900j), 5), star(), prior=0.2
        )
        assert motion.verdict == "undecided" and "cannot decide" in str(motion)
    assert motion.probability_bound == pytest.approx(0.2, abs=0.03)


def test_one_wrong_epoch_does_not_turn_a_companion_and_nonsense_is_neither():
    mjd, places = 58000 + 200 * np.arange(6.0), np.full(6, 3000j)
    assert (
        classify_motion(table(mjd, places + np.r_[0, 0, 0, 0, 0, -20]), star()).verdict == "bound"
    )
    with pytest.warns(RSMWarning, match="Neither"):
        assert (
            classify_motion(table(mjd, places + 300 * (-1) ** np.arange(6)), star()).verdict
            == "neither"
        )


@pytest.mark.parametrize(
    "text",
    [
        "epoch,object,raoff,raoff_err,decoff,decoff_err,rv,rv_err\n58000,1,500,2,0,3,,\n5e4,0,,,,,3,1\n",
        "epoch,object,quant1,quant1_err,quant2,quant2_err,quant_type\n"
        "2458000.5,1,500,2,90,0.3438,seppa\n",
        "Notes\r\nDate;Separation (arcsec);Separation err;"
        "Position angle (deg);Position angle err\r\n"
        "2017-09-04;0,5;0,002;90;0,3438\r\n;;;;\r\n",
        '# the "first\n# epoch sep sep_err pa pa_err\n58000 500 2 90 0.3438\n',
    ],
)
def test_astrometry_as_people_save_it(tmp_path, text):
    (tmp_path / "b.csv").write_text(text)
    (found,) = read_astrometry(tmp_path / "b.csv").values()
    assert found.mjd.tolist() == [58000] and found.places[0] == pytest.approx(500j)
    np.testing.assert_allclose(found.covariances[0], np.diag([9, 4]), atol=2e-3)


def test_what_is_missing_is_named():
    good = table([58000, 59000], np.full(2, 900j))
    ours = Astrometry(*read_astrometry(good)["1"]).table()
    ours["separation"] = ours["separation"].value
    for astrometry, host, message in (
        (good, star(parallax=None), "no parallax"),
        (good, star(coordinates=SkyCoord(1, 2, unit="deg")), "proper motion"),
        (good[:1], star(), "one epoch"),
        (good[good.colnames[1:]], star(), "needs 'epoch'"),
        (good[good.colnames[:-1]], star(), "needs 'decoff_err'"),
        (table([5, 6], np.full(2, 900j)), star(), "epoch="),
        (table([58000, 59000], np.full(2, 900j), 0), star(), "errors above 0"),
        (ours, star(), "'separation' has no unit"),
    ):
        with pytest.raises(ValueError, match=message):
            classify_motion(astrometry, host)


def test_a_crowd_is_matched_though_the_star_moves_further_than_its_spacing(rng):
    host, mjd = Host.of(star()), np.array([58000.0, 58500, 59400])
    spots = (np.arange(-4, 5)[:, None] + 1j * np.arange(-4, 4)).ravel() + 0.5j
    start = 170 * (spots + rng.normal(0, 0.15, (len(spots), 2)) @ [1, 1j]) + 3000
    track, own = host.fixed_background(mjd), rng.normal(0, 4, (len(start), 2)) @ [1, 1j]
    places = start + (track - track[0])[:, None] + np.outer((mjd - mjd[0]) / 365.25, own)
    places[:, 0] = start[0] + [0, 30j, 85j]  # a companion
    contrasts, shown = 10 ** rng.uniform(-5, -3, len(start)), rng.random(places.shape) > 0.1
    shown[:, 0] = True
    epochs = [
        [
            Sighting(
                k, n, Astrometry(mjd[[k]], places[k, [n]], 9 * np.eye(2)[None]), contrasts[n], "H"
            )
            for n in np.flatnonzero(shown[k])
        ]
        for k in range(3)
    ]
    found = sorted([each.rank for each in sightings] for sightings in matched(epochs, host))
    assert found == [[n] * count for n, count in enumerate(shown.sum(axis=0)) if count]
