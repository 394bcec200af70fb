"""Each centre's card, which a reader may have on paper with nothing else."""
