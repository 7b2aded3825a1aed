"""Loops over lossy links: design, exact analysis and simulation."""
