"""Protocols: the one definition of an experiment, from which recording, reduction and the report all follow.

`loader` reads a `ProtocolFile`, `migration` converts one of an earlier release, and `compiler` turns it into the
immutable `CompiledProtocol` that all other packages use.
"""
