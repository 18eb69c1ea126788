"""The HTML page of an analysis, and saved analyses."""
