"""The studies of the papers that bqreg implements, beside their published figures."""
