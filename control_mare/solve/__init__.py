"""The MARE with a known model: Newton, the paper's iterations and the critical rate."""
