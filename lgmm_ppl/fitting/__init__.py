"""The public `fit`: its options, the `Fit`, its tables, prediction and the saved format."""
