"""A follower written from docs/formats.md alone: python follower_from_scratch.py ENDPOINT THETA

In a game with types, give TYPE=THETA for each type.
"""

import sys

import msgpack
import zmq

endpoint = sys.argv[1]
thetas = {}
for argument in sys.argv[2:]:
    type_name, _, weights = argument.rpartition("=")
    thetas[type_name] = [float(weight) for weight in weights.split(",")]


def compute_utilities(feature_vectors, theta):
    return [
        sum(feature * weight for feature, weight in zip(features, theta, strict=True)) for features in feature_vectors
    ]


def select_best_action(table, strategy, prefer):
    def is_better(c, b):
        pairs = [(probability, row[c], row[b]) for probability, row in zip(strategy, table, strict=True)]
        return sum(x * (u - v - 1e-9 * abs(u - v) - 1e-15 * (abs(u) + abs(v))) for x, u, v in pairs) > 0

    return next(b for b in prefer if not any(is_better(c, b) for c in prefer))


def select_best_site(uncovered, covered, coverage, prefer):
    sites = list(zip(coverage, uncovered, covered, strict=True))
    expected_utilities = [(1 - c) * u + c * v for c, u, v in sites]
    tolerances = [1e-9 * c * abs(v - u) + 1e-15 * (abs(u) + c * abs(v)) for c, u, v in sites]
    threshold = max(w - d for w, d in zip(expected_utilities, tolerances, strict=True))
    return next(b for b in prefer if expected_utilities[b] + tolerances[b] >= threshold)


def select_response(welcome, commit):
    theta = thetas[commit.get("follower_type") or ""]
    if welcome.get("teams"):
        uncovered, covered = (compute_utilities(welcome[key], theta) for key in ("uncovered", "covered"))
        return select_best_site(uncovered, covered, commit["strategy"], commit["prefer"])
    table = [compute_utilities(row, theta) for row in commit.get("features") or welcome["features"]]
    return select_best_action(table, commit["strategy"], commit["prefer"])


socket = zmq.Context().socket(zmq.DEALER)
socket.linger = 0
socket.connect(endpoint)
socket.send(msgpack.packb({"type": "hello", "protocol": 1, "name": "from scratch"}))

while (message := msgpack.unpackb(socket.recv()))["type"] != "end":
    if message["type"] == "welcome":
        welcome = message
    elif message["type"] == "commit":
        action = select_response(welcome, message)
        socket.send(msgpack.packb({"type": "respond", "seq": message["seq"], "action": action}))
    elif message["type"] == "error":
        print(message["code"], message["message"], file=sys.stderr)
socket.close()
