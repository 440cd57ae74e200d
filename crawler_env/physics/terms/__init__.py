"""One file for each kind of force. `physics/term.py` says what a term declares."""
