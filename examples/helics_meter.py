"""Under HELICS, a meter sends Stackgrid a measured load, and reads the price back. It needs stackgrid[helics].

The broker and both federates share this process, so nothing listens on the network.
"""

from threading import Thread

import helics as h

import stackgrid

FORECAST = stackgrid.load_case("dso-hydrogen").followers["MG1"].devices["demand"].power
HOUR = 3600


def meter():
    """Its readings are synthetic: the forecast, and 5% more in the evening."""
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "inproc")
    h.helicsFederateInfoSetBroker(info, "example")
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, HOUR)
    federate = h.helicsCreateValueFederate("meter", info)
    load = h.helicsFederateRegisterPublication(federate, "load", h.HELICS_DATA_TYPE_DOUBLE, "MW")
    price = h.helicsFederateRegisterSubscription(federate, "stackgrid/MG1.price")
    exchange = h.helicsFederateRegisterSubscription(federate, "stackgrid/MG1.exchange")
    h.helicsFederateEnterExecutingMode(federate)
    for hour in range(24):
        h.helicsPublicationPublishDouble(load, FORECAST[hour] * (1.05 if 17 <= hour < 21 else 1))
        h.helicsFederateRequestTime(federate, (hour + 1) * HOUR)  # by then, Stackgrid has answered
        print(f"{hour:02}:00  price {price.double:7.2f}  exchange {exchange.double:6.2f}")
    h.helicsFederateDisconnect(federate)


broker = h.helicsCreateBroker("inproc", "example", "--federates=2")
outside = Thread(target=meter)
outside.start()
result = stackgrid.federate(
    "dso-hydrogen", broker="example", core_type="inproc", subscribe={"MG1.demand.power": "meter/load"}
)
outside.join()
print(f"The leader earns {result.summary['leader_profit']:,.2f}")
