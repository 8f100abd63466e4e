"""The monitor: an agent that only listens, and the views of what it has heard.

agent.py                    follows every index and grant; with queues, servers, window, journal
snapshot.py                 one moment of that, for web.py (the page) and terminal_view.py
metrics.py                  the same for Prometheus
forecast.py, forecaster.py  the model's cost at the observed load, from offered_cost.py
process.py                  runs them together
"""
