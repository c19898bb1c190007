"""The three ways to run a technique ring by ring: on bands, on annuli, or on whole frames."""
