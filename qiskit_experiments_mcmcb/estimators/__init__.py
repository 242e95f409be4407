"""From records to evidence: each estimator's fit, beside the information that it will find."""
