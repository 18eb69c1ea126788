"""The likelihood of serology, its maximum and its profiles."""
