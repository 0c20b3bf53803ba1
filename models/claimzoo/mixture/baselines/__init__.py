"""The paper's own estimator, EM, with the point fit and the starts for NUTS that it gives."""
