"""The likelihood of serology and of counts, its maximum and its profiles."""
