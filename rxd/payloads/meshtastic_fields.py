"""The numbers of Meshtastic's ports, and of the fields in the messages that they carry."""

import enum

from rxd.payloads.protobuf import Field, Kind, Schema


class Port(enum.IntEnum):
    TEXT = 1
    POSITION = 3
    NODE_INFO = 4
    ROUTING = 5
    DETECTION = 10
    ALERT = 11
    RANGE_TEST = 66
    TELEMETRY = 67
    TRACEROUTE = 70
    NEIGHBOURS = 71


MAX_PORT = 511
TEXT_PORTS = (Port.TEXT, Port.DETECTION, Port.ALERT, Port.RANGE_TEST)

DATA: Schema = {
    1: Field("portnum", Kind.UINT),
    2: Field("data", Kind.HEX),
    3: Field("want_response", Kind.BOOL),
    4: Field("dest", Kind.FIXED_AS_HEX),
    5: Field("source", Kind.FIXED_AS_HEX),
    6: Field("request_id", Kind.FIXED),
    7: Field("reply_id", Kind.FIXED),
    8: Field("emoji", Kind.FIXED),
    9: Field("bitfield", Kind.UINT),
    10: Field("signature", Kind.HEX),
}

_POSITION: Schema = {
    1: Field("latitude_i", Kind.SIGNED_FIXED),
    2: Field("longitude_i", Kind.SIGNED_FIXED),
    3: Field("altitude", Kind.INT),
    4: Field("time", Kind.FIXED),
    5: Field("location_source", Kind.UINT),
    7: Field("timestamp", Kind.FIXED),
    9: Field("altitude_hae", Kind.ZIGZAG),
    11: Field("PDOP", Kind.UINT),
    15: Field("ground_speed", Kind.UINT),
    16: Field("ground_track", Kind.UINT),
    19: Field("sats_in_view", Kind.UINT),
    23: Field("precision_bits", Kind.UINT),
}

_USER: Schema = {
    1: Field("id", Kind.TEXT),
    2: Field("long_name", Kind.TEXT),
    3: Field("short_name", Kind.TEXT),
    4: Field("macaddr", Kind.HEX),
    5: Field("hw_model", Kind.UINT),
    6: Field("is_licensed", Kind.UINT),
    7: Field("role", Kind.UINT),
    8: Field("public_key", Kind.HEX),
    9: Field("is_unmessagable", Kind.UINT),
}

_DEVICE_METRICS: Schema = {
    1: Field("battery_level", Kind.UINT),
    2: Field("voltage", Kind.FLOAT),
    3: Field("channel_utilization", Kind.FLOAT),
    4: Field("air_util_tx", Kind.FLOAT),
    5: Field("uptime_seconds", Kind.UINT),
}

_ENVIRONMENT_METRICS: Schema = {
    1: Field("temperature", Kind.FLOAT),
    2: Field("relative_humidity", Kind.FLOAT),
    3: Field("barometric_pressure", Kind.FLOAT),
    4: Field("gas_resistance", Kind.FLOAT),
    5: Field("voltage", Kind.FLOAT),
    6: Field("current", Kind.FLOAT),
    7: Field("iaq", Kind.UINT),
    8: Field("distance", Kind.FLOAT),
    9: Field("lux", Kind.FLOAT),
    13: Field("wind_direction", Kind.UINT),
    14: Field("wind_speed", Kind.FLOAT),
    15: Field("weight", Kind.FLOAT),
    16: Field("wind_gust", Kind.FLOAT),
    18: Field("radiation", Kind.FLOAT),
    19: Field("rainfall_1h", Kind.FLOAT),
    20: Field("rainfall_24h", Kind.FLOAT),
    21: Field("soil_moisture", Kind.UINT),
    22: Field("soil_temperature", Kind.FLOAT),
}

_TELEMETRY: Schema = {
    1: Field("time", Kind.FIXED),
    2: Field("device_metrics", _DEVICE_METRICS),
    3: Field("environment_metrics", _ENVIRONMENT_METRICS),
}

_ROUTE: Schema = {
    1: Field("route", Kind.FIXED_AS_HEX, repeated=True),
    2: Field("snr_towards", Kind.INT, repeated=True),
    3: Field("route_back", Kind.FIXED_AS_HEX, repeated=True),
    4: Field("snr_back", Kind.INT, repeated=True),
}

_ROUTING: Schema = {
    1: Field("route_request", _ROUTE),
    2: Field("route_reply", _ROUTE),
    3: Field("error_reason", Kind.UINT),
}

_NEIGHBOURS: Schema = {
    1: Field("node_id", Kind.UINT),
    4: Field("neighbors", {1: Field("node_id", Kind.UINT), 2: Field("snr", Kind.FLOAT)}, repeated=True),
}

BODIES: dict[int, Schema] = {
    Port.POSITION: _POSITION,
    Port.NODE_INFO: _USER,
    Port.ROUTING: _ROUTING,
    Port.TELEMETRY: _TELEMETRY,
    Port.TRACEROUTE: _ROUTE,
    Port.NEIGHBOURS: _NEIGHBOURS,
}
