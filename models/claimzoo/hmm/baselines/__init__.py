"""The papers' own estimator, Baum-Welch, and the point fits that it gives."""
