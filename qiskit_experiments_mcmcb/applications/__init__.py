"""What a fitted run is used for: mitigation, exports and a model of the device."""
