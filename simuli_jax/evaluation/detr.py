"""The DETR object detector on ResNet-50 (Carion et al., 2020), for Hugging Face's weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import PIL.Image
from jaxtyping import Array, Float, Int

from simuli_jax.errors import SimuliError
from simuli_jax.evaluation.weights import read_arrays
from simuli_jax.outputs.pictures import Picture

type Weights = dict[str, Array]
type Tokens = Float[Array, "tokens 256"]

_BACKBONE = "model.backbone.conv_encoder.model"
_BLOCKS, _LAYERS, _HEADS, _EPSILON = (3, 4, 6, 3), 6, 8, 1e-5
_MEAN, _DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
# It was trained on short sides from 480 to 800 pixels, and long ones up to 1333.
_SHORT_SIDES, _LONG_SIDE = (480, 800), 1333


class Detections(NamedTuple):
    boxes: Float[np.ndarray, "n 4"]  # left, top, right and bottom, in pixels
    classes: Int[np.ndarray, " n"]  # COCO's numbers
    scores: Float[np.ndarray, " n"]


def load_weights(source: str) -> Weights:
    arrays = read_arrays(source, "detector", "the detector")
    weights = {name: jnp.asarray(array, jnp.float32) for name, array in arrays.items()}
    try:
        jax.eval_shape(_network, weights, jnp.zeros((64, 64, 3)))
    except (KeyError, TypeError, ValueError) as error:
        raise SimuliError(f"{source}: does not hold the weights of DETR on ResNet-50") from error
    return weights


def detect(weights: Weights, pixels: Picture) -> Detections:
    """Its hundred guesses, each with its likeliest class."""
    size = np.array(pixels.shape[1::-1])
    scale = min(np.clip(size.min(), *_SHORT_SIDES) / size.min(), _LONG_SIDE / size.max())
    sides = np.round(scale * size).astype(int).clip(1).tolist()
    image = PIL.Image.fromarray(pixels).resize(sides, PIL.Image.Resampling.BILINEAR)
    normalised = (np.asarray(image) / 255 - _MEAN) / _DEVIATION
    chances, boxes = jax.device_get(_network(weights, normalised.astype(np.float32)))
    corners = np.c_[boxes[:, :2] - boxes[:, 2:] / 2, boxes[:, :2] + boxes[:, 2:] / 2]
    return Detections(corners * np.tile(size, 2), chances.argmax(-1), chances.max(-1))


def _convolved(w: Weights, x: Array, conv: str, norm: str, stride: int = 1) -> Array:
    """A convolution and its frozen batch norm."""
    kernel = w[f"{conv}.weight"]
    x = jax.lax.conv_general_dilated(
        x,
        kernel,
        (stride, stride),
        [(kernel.shape[-1] // 2,) * 2] * 2,
        dimension_numbers=("NHWC", "OIHW", "NHWC"),
    )
    gain = w[f"{norm}.weight"] * jax.lax.rsqrt(w[f"{norm}.running_var"] + _EPSILON)
    return (x - w[f"{norm}.running_mean"]) * gain + w[f"{norm}.bias"]


def _resnet(w: Weights, image: Float[Array, "height width 3"]) -> Float[Array, "rows columns 2048"]:
    x = jax.nn.relu(_convolved(w, image[None], f"{_BACKBONE}.conv1", f"{_BACKBONE}.bn1", 2))
    padding = ((0, 0), (1, 1), (1, 1), (0, 0))
    x = jax.lax.reduce_window(x, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)
    for stage, count in enumerate(_BLOCKS, 1):
        for block in range(count):
            name, stride, y = f"{_BACKBONE}.layer{stage}.{block}", 1 + (stage > 1 and not block), x
            for i, own_stride in enumerate((1, stride, 1), 1):
                y = _convolved(w, y, f"{name}.conv{i}", f"{name}.bn{i}", own_stride)
                y = jax.nn.relu(y) if i < 3 else y
            if not block:
                x = _convolved(w, x, f"{name}.downsample.0", f"{name}.downsample.1", stride)
            x = jax.nn.relu(x + y)
    return x[0]


def _linear(w: Weights, name: str, x: Array) -> Array:
    bias = w[f"{name}.bias"]
    return x @ w[f"{name}.weight"].reshape(len(bias), -1).T + bias


def _normed(w: Weights, name: str, x: Tokens) -> Tokens:
    unit = (x - x.mean(-1, keepdims=True)) * jax.lax.rsqrt(x.var(-1, keepdims=True) + _EPSILON)
    return unit * w[f"{name}.weight"] + w[f"{name}.bias"]


def _attended(
    w: Weights, name: str, x: Tokens, places: Tokens, memory: Tokens, memory_places: Tokens
) -> Tokens:
    """Positions are added to the queries and keys, and not to the values."""
    inputs = {"q": x + places, "k": memory + memory_places, "v": memory}
    heads = (
        _linear(w, f"{name}.{k}_proj", t).reshape(len(t), _HEADS, -1) for k, t in inputs.items()
    )
    queries, keys, values = heads
    mixed = jax.nn.dot_product_attention(queries, keys, values).reshape(x.shape)
    return _normed(w, f"{name}_layer_norm", x + _linear(w, f"{name}.out_proj", mixed))


def _fed_forward(w: Weights, name: str, x: Tokens) -> Tokens:
    change = _linear(w, f"{name}.fc2", jax.nn.relu(_linear(w, f"{name}.fc1", x)))
    return _normed(w, f"{name}.final_layer_norm", x + change)


def _sine_positions(rows: int, columns: int) -> Tokens:
    angles = 2 * np.pi * (np.indices((rows, columns)).reshape(2, -1).T + 1) / [rows, columns]
    phases = angles[..., None] / 10_000 ** (np.arange(64) / 64)
    return jnp.asarray(np.stack([np.sin(phases), np.cos(phases)], -1).reshape(-1, 256), jnp.float32)


@jax.jit
def _network(
    w: Weights, image: Float[Array, "height width 3"]
) -> tuple[Float[Array, "100 91"], Float[Array, "100 4"]]:
    """Each class's chance; and each box's middle and size, from 0 to 1."""
    features = _resnet(w, image)
    places = _sine_positions(*features.shape[:2])
    memory = _linear(w, "model.input_projection", features.reshape(len(places), -1))
    for name in (f"model.encoder.layers.{i}" for i in range(_LAYERS)):
        memory = _attended(w, f"{name}.self_attn", memory, places, memory, places)
        memory = _fed_forward(w, name, memory)
    queries = w["model.query_position_embeddings.weight"]
    x = jnp.zeros_like(queries)
    for name in (f"model.decoder.layers.{i}" for i in range(_LAYERS)):
        x = _attended(w, f"{name}.self_attn", x, queries, x, queries)
        x = _fed_forward(w, name, _attended(w, f"{name}.encoder_attn", x, queries, memory, places))
    boxes = x = _normed(w, "model.decoder.layernorm", x)
    for i in range(3):
        boxes = _linear(w, f"bbox_predictor.layers.{i}", jax.nn.relu(boxes) if i else boxes)
    chances = jax.nn.softmax(_linear(w, "class_labels_classifier", x))[:, :-1]
    return chances, jax.nn.sigmoid(boxes)
