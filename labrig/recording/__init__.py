"""Record readings from meters and the keyboard in a session. `RecordingSession.execute` is the entry point."""
