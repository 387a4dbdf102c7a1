"""Tables, and how they are written. Nothing here knows any statistics."""
