"""The papers' explicit formulas, coded on their own and compared with the product. See docs/papers.md."""
