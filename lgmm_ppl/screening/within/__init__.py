"""What happens within centres: units, changes over time, and variation that the model leaves out."""
