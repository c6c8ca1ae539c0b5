"""The stored form of results. It names classes as text, and imports no numerical library until it is used."""
