"""The camera and night models, and the samplers behind every framework's transforms."""
