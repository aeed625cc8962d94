"""What every problem class is built from: arrays, errors, programs, units and fingerprints."""
