"""What each mechanism of `auto` and `auto_mirror_prox` is worth."""
