"""An ablation study of `auto` and `auto_mirror_prox`: what each mechanism is worth."""
