"""What the star's own light tells: its place, width and brightness, and the references."""
