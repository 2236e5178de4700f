//! A private D-Bus with a stand-in for BlueZ, for what a real one cannot be made to do.

use std::collections::HashMap;
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};

use dbus::arg::{PropMap, RefArg, Variant};
use dbus::blocking::Connection;
use dbus::channel::Channel;
use dbus::{Message, MessageType, Path};
use secure_msg::ble::SERVICES;
use tempfile::TempDir;

use super::ZERO_KEY;
use super::process::{PATIENCE, Process, cardbridge, program};

const ADAPTER: &str = "/org/bluez/hci0";

pub(crate) struct Bus {
    pub(crate) address: String,
    _daemon: Process,
    _folder: TempDir,
}

/// A device that the adapter hears. No connection to it is ever made, unless it has one already.
pub(crate) struct Device {
    pub(crate) name: &'static str,
    /// The service that it advertises.
    pub(crate) service: u128,
    /// macOS tells no address.
    pub(crate) has_address: bool,
    pub(crate) is_connected: bool,
}

impl Bus {
    pub(crate) fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let address = format!("unix:path={}/bus", folder.path().display());
        let line = format!("dbus-daemon --session --nofork --print-address --address {address}");
        let mut daemon = Process::start(&mut program(&line));
        daemon.out.line_with("unix:");
        Self { address, _daemon: daemon, _folder: folder }
    }

    pub(crate) fn host(&self, arguments: &str) -> Command {
        let mut command = cardbridge(arguments);
        command.env("DBUS_SYSTEM_BUS_ADDRESS", &self.address).env("CARDBRIDGE_KEY", ZERO_KEY);
        command
    }

    /// With no `devices` there is no adapter either. Returns the names of the methods called.
    pub(crate) fn start_bluez(&self, devices: Vec<Device>) -> Receiver<String> {
        let mut bus = Channel::open_private(&self.address).unwrap();
        bus.register().unwrap();
        let (bus, (tell, calls)) = (Connection::from(bus), channel());
        bus.request_name("org.bluez", false, false, true).unwrap();
        std::thread::spawn(move || {
            let mut bluez = Bluez { devices, has_resolved: false };
            while let Ok(Some(call)) = bus.channel().blocking_pop_message(PATIENCE) {
                if call.msg_type() == MessageType::MethodCall {
                    bluez.answer(&call).into_iter().for_each(|reply| _ = bus.channel().send(reply));
                    let _ = tell.send(call.member().unwrap().to_string());
                }
            }
        });
        calls
    }
}

struct Bluez {
    devices: Vec<Device>,
    /// A connected device's services turn up only once someone has waited for them.
    has_resolved: bool,
}

fn value(value: impl RefArg + 'static) -> Variant<Box<dyn RefArg>> {
    Variant(Box::new(value))
}

fn properties(texts: &[(&str, &str)], flags: &[(&str, bool)]) -> PropMap {
    let texts = texts.iter().map(|&(name, text)| (name.into(), value(text.to_owned())));
    texts.chain(flags.iter().map(|&(name, flag)| (name.into(), value(flag)))).collect()
}

fn uuid(number: u128) -> String {
    cardbridge::transport::gatt::Uuid::from_u128(number).to_string()
}

impl Bluez {
    fn answer(&mut self, call: &Message) -> Option<Message> {
        let (path, mut objects) = (call.path().unwrap().to_string(), self.objects());
        let children = objects.keys().filter_map(|child| child.strip_prefix(&format!("{path}/")));
        let children: String = (children.filter(|child| !child.contains('/')))
            .map(|child| format!("<node name=\"{child}\"/>"))
            .collect();
        let mut own = || objects.remove(&path).unwrap().1;
        let reply = call.method_return();
        Some(match (&*call.member().unwrap(), call.get2::<&str, &str>().1) {
            ("GetManagedObjects", _) => {
                let entry = |(path, object)| (Path::from(path), HashMap::from([object]));
                reply.append1(self.objects().into_iter().map(entry).collect::<HashMap<_, _>>())
            }
            ("Introspect", _) => reply.append1(format!("<node>{children}</node>")),
            ("GetAll", _) => reply.append1(own()),
            ("Get", Some("ServicesResolved")) => {
                self.has_resolved = true;
                reply.append1(Variant(true))
            }
            ("Get", Some(name)) => reply.append1(own().remove(name).unwrap()),
            ("Connect", _) if own()["Connected"].as_u64() == Some(0) => return None,
            ("StartNotify", _) => call.error(&"org.bluez.Error.Failed".into(), c"no radio here"),
            _ => reply,
        })
    }

    /// By path: an interface and its properties.
    fn objects(&self) -> HashMap<String, (&'static str, PropMap)> {
        let mut all = HashMap::new();
        let service = &SERVICES[0];
        for (number, device) in self.devices.iter().enumerate() {
            let adapter = properties(
                &[
                    ("Address", "00:AA:00:00:00:00"),
                    ("AddressType", "public"),
                    ("Modalias", "usb:v1D6Bp0246d0542"),
                    ("Name", "host"),
                    ("Alias", "host"),
                ],
                &[("Powered", true), ("Discovering", false)],
            );
            all.insert(ADAPTER.into(), ("org.bluez.Adapter1", adapter));
            let address = format!("00:AA:01:00:00:{number:02X}");
            let mut own = properties(
                &[
                    ("Address", if device.has_address { &address } else { "00:00:00:00:00:00" }),
                    ("AddressType", "public"),
                    ("Name", device.name),
                ],
                &[("Connected", device.is_connected), ("ServicesResolved", self.has_resolved)],
            );
            let unset = ["Paired", "Trusted", "Blocked", "LegacyPairing"].map(|name| (name, false));
            own.extend(properties(&[], &unset));
            own.insert("RSSI".into(), value(-50i16));
            own.insert("UUIDs".into(), value(vec![uuid(device.service)]));
            let path = format!("{ADAPTER}/dev_{}", address.replace(':', "_"));
            all.insert(path.clone(), ("org.bluez.Device1", own));
            if !self.has_resolved {
                continue;
            }
            let own = properties(&[("UUID", &uuid(service.uuid))], &[("Primary", true)]);
            all.insert(format!("{path}/service0001"), ("org.bluez.GattService1", own));
            for (at, number) in
                [service.command, service.response, service.event].iter().enumerate()
            {
                let mut own = properties(&[("UUID", &uuid(*number))], &[]);
                own.insert("Flags".into(), value(vec!["indicate".to_owned()]));
                all.insert(
                    format!("{path}/service0001/char{at}"),
                    ("org.bluez.GattCharacteristic1", own),
                );
            }
        }
        all
    }
}
