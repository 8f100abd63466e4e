"""The MQTT connection, the embedded broker and Mosquitto's configuration."""
