"""Penalized MAP-EM, its Newton finish, and the information matrix. Arrays in, arrays out: no pandas."""
