"""From a Run to a Result."""
