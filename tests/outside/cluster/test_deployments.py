"""The settings in the three-replica Compose and Kubernetes files are ones that notifd takes."""

import os
import re
import subprocess
import tomllib
import unittest
from pathlib import Path

import yaml

URL = "postgres://notifd:password@database/notifd"


def settings_in_force(environment):
    command = [
        os.environ["NOTIFD"],
        "check-config",
        "--config",
        "config/container.toml",
        "--print",
    ]
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return tomllib.loads(done.stdout)


class Deployments(unittest.TestCase):
    def test_each_compose_node_advertises_its_own_name(self):
        text = re.sub(
            r"\$\{\w+:\?[^}]*\}",
            "none",
            Path("config/compose-cluster.yaml").read_text(),
        )
        services = yaml.safe_load(text)["services"]
        nodes = [name for name in services if name.startswith("notifd")]
        self.assertEqual(len(nodes), 3)
        for name in nodes:
            settings = settings_in_force(services[name]["environment"])
            self.assertEqual(settings["cluster"]["advertise"], f"http://{name}:8081")
            self.assertIn("url", settings["store"])

    def test_each_pod_advertises_its_own_address(self):
        deployment = next(
            yaml.safe_load_all(Path("config/kubernetes-cluster.yaml").read_text())
        )
        self.assertEqual(deployment["spec"]["replicas"], 3)
        (container,) = deployment["spec"]["template"]["spec"]["containers"]
        given = {
            "POD_IP": "10.1.2.3",
            "NOTIFD_STORE__URL": URL,
            "NOTIFD_INTERNAL__TOKEN": "t" * 64,
        }
        environment = {"NOTIFD_AUTH__MODE": "none"}
        for variable in container["env"]:
            value = variable.get("value") or given[variable["name"]]
            environment[variable["name"]] = re.sub(
                r"\$\((\w+)\)", lambda use: environment[use[1]], value
            )
        self.assertEqual(
            settings_in_force(environment)["cluster"]["advertise"],
            "http://10.1.2.3:8081",
        )
