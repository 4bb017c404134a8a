"""The shape of a design: the layout of z, and what each policy stores. Import these names from `design`."""
