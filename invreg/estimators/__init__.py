"""What all models are built from: a fit of a design, and the protocol of an estimator."""
