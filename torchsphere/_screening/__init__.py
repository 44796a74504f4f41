"""The screen: many small data sets, ranked in one shared null distribution."""
