"""Decoding LoRa frames."""
