"""Models on real night photos, from ExDark (Loh and Chan, 2019, and its labellers)."""
