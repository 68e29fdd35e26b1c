"""A run: the readings of one experiment, bound to its compiled protocol and to the channels of its rig."""
