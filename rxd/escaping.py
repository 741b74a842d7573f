"""Text from users or from the air, made safe to show."""


def escape_text(text: str) -> str:
    """`text` with control, invisible and direction-changing characters written as backslash escapes."""
    return "".join(
        char if char.isprintable() and char != "\\" else char.encode("unicode_escape").decode()
        for char in text
    )
