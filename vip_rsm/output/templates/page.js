for (const table of document.querySelectorAll("table.sortable")) {
  const heads = [...table.tHead.rows[0].cells];
  heads.forEach((head, column) => head.addEventListener("click", () => {
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    heads.forEach((each) => each.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = (a, b) => "value" in a.dataset
      ? (Number(a.dataset.value) || 0) - (Number(b.dataset.value) || 0)
      : a.textContent.localeCompare(b.textContent, undefined, { numeric: true });
    const rows = [...table.tBodies[0].rows];
    table.tBodies[0].append(...rows.sort((a, b) => sign * compare(a.cells[column], b.cells[column])));
  }));
}

const sky = document.querySelector(".maps");
if (sky) {
  const at = JSON.parse(sky.dataset.geometry);
  const maps = [...sky.querySelectorAll(".map")].map((svg) => {
    const { step, columns, cells } = JSON.parse(svg.dataset.values);
    const bytes = new DataView(Uint8Array.from(atob(cells), (each) => each.charCodeAt(0)).buffer);
    const value = (x, y) => bytes.getFloat32(4 * (Math.floor(y / step) * columns + Math.floor(x / step)), true);
    return { svg, value, output: svg.parentNode.querySelector("output") };
  });
  const within = (share, size) => Math.min(Math.max(Math.floor(share * size), 0), size - 1);

  const point = (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    const column = within((event.clientX - box.left) / box.width, at.width);
    const row = within((box.bottom - event.clientY) / box.height, at.height);
    for (const { svg, value, output } of maps) {
      const lines = `M${column + 0.5} 0V${at.height}M0 ${at.height - row - 0.5}H${at.width}`;
      svg.querySelector(".cursor").setAttribute("d", lines);
      output.value = Number.isNaN(value(column, row)) ? "not searched" : value(column, row).toPrecision(3);
    }
    const [x, y] = [column + at.x, row + at.y];
    const [east, north] = [at.star[0] - x, y - at.star[1]];
    const r = Math.hypot(east, north);
    const angle = (Math.atan2(east, north) * 180 / Math.PI + 360) % 360;
    const arcsec = at.scale ? ` (${(r * at.scale).toFixed(3)}″)` : "";
    document.getElementById("position").textContent =
      `x = ${x}, y = ${y} · r = ${r.toFixed(1)} px${arcsec} · position angle ${angle.toFixed(1)}°`;
  };
  for (const { svg } of maps) {
    svg.addEventListener("pointermove", point);
    svg.addEventListener("pointerdown", point);
  }
}
