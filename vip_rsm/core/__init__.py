"""What every layer needs: checks, geometry, compilation, threads, memory and plugins."""
