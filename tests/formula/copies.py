import json

from bqreg.storage import codec


def reloaded(value, **options):
    """A copy by way of JSON text and arrays, as a saved file makes it."""
    arrays = []
    text = json.dumps(codec.encode(value, arrays), allow_nan=False)
    size = len(text) + sum(array.nbytes for array in arrays)
    return codec.Reader([array.copy() for array in arrays], size, **options).decode(json.loads(text))
