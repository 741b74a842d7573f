"""The live page: a read-only view of the band, the packets and the daemon's health."""
