"""The limits of a funnel plot."""
