"""What every layer uses: errors, estimates, files, text and the style of figures."""
