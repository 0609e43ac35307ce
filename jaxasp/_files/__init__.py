"""Files: users' recordings in, and studies, states and tables out."""
