"""IQ files: read as people save them, and written as SigMF, WAV or bare samples."""

from rxd.recordings.container import Hints
from rxd.recordings.opening import open_recording
from rxd.recordings.recording import Recording
from rxd.recordings.writer import RecordingWriter
from rxd.sample_formats import parse_format

__all__ = ["Hints", "Recording", "RecordingWriter", "open_recording", "parse_format"]
