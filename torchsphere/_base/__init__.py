"""What every other package needs: checks, limits, precision, seeds and collectives."""
