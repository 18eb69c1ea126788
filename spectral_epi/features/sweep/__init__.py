"""The parts of a parameter sweep: its points, its rows, its file, and the ways to share out the work."""
