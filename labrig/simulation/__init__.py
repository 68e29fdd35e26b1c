"""The simulator: a rig built from a protocol's `[simulation]` table. All its output is synthetic.

`virtual_rig` computes the true values, and `model_completion` guesses those that the table omits. From these, `runs`
builds a whole run in memory, and `instruments` produces the readings of a session while it is recorded.
"""
