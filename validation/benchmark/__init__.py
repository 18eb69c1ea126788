"""Time the product beside what users would run instead: python -m validation.benchmark."""
