"""A follower without Stackgrid: a kiosk that draws 2 kW, and closes in any step whose price is above 0.30.

It joins the game `street` at a local MQTT broker. The leader's case needs `followers.kiosk.devices = {}`.
"""

import json

import paho.mqtt.client as mqtt

POWER, WORTH = 2.0, 0.3
game = {}


def answer(offer):
    def cost(exchange):
        return sum(price * x + WORTH * (POWER - x) for price, x in zip(offer["prices"], exchange, strict=True))

    exchange = [POWER if price <= WORTH else 0.0 for price in offer["prices"]]
    reply = {"type": "answer"}
    if wanted := offer.get("request"):
        reply["accepted"] = all(-1e-9 <= x <= POWER + 1e-9 for x in wanted) and cost(wanted) <= cost(exchange) + 1e-7
        exchange = wanted if reply["accepted"] else exchange
    return reply | {"exchange": exchange, "own_cost": game["step_hours"] * sum(WORTH * (POWER - x) for x in exchange)}


def hear(client, _, received):
    message = json.loads(received.payload)
    if not game and message["type"] == "invitation" and "kiosk" in message["to"]:
        game.update(message)
    if message["session"] != game.get("session"):
        return
    if message["type"] == "farewell":
        client.disconnect()
    elif "kiosk" in message["to"]:
        about = {"role": "consumer", "bus": "bus", "count": 1, "reactive_demand": [0] * game["steps"], "linear": True}
        reply = answer(message) if message["type"] == "offer" else {"type": "introduction", **about}
        reply |= {"version": 1, "session": game["session"], "round": message["round"], "sender": "kiosk"}
        client.publish("stackgrid/street/from/kiosk", json.dumps(reply))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_message = hear
client.connect("127.0.0.1", 1883)
client.subscribe([("stackgrid/street/to/kiosk", 0), ("stackgrid/street/leader", 0)])
client.loop_forever()
