"""From counts to records, and from records to fidelities, bounds and flip statistics."""
