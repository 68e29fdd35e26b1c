"""The bench page and its server."""
