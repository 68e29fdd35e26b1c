"""Write, replay and verify session files, which are append-only journals."""
