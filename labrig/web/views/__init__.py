"""A view is what the page shows, as plain data whose sentences can still be translated."""
