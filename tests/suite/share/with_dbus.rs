//! `share --ble` on a stand-in for BlueZ, which keeps subscriptions as the real one does for a bonded
//! device.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cardbridge::transport::gatt::Uuid;
use dbus::arg::{PropMap, RefArg, Variant};
use dbus::channel::Channel;
use dbus::{Message, MessageType, Path};
use secure_msg::Protocol;
use secure_msg::ble::SERVICES;
use secure_msg::direct::{self, class, control, item};

use crate::support::bluez::Bus;
use crate::support::process::{PATIENCE, Process};

const ADAPTER: &str = "/org/bluez/hci0";
const CHARACTERISTIC: &str = "org.bluez.GattCharacteristic1";
const PROPERTIES: &str = "org.freedesktop.DBus.Properties";

type Objects = HashMap<Path<'static>, HashMap<String, PropMap>>;

struct Bluez(Channel);

impl Bluez {
    fn start(bus: &Bus) -> Self {
        let mut channel = Channel::open_private(&bus.address).unwrap();
        channel.register().unwrap();
        let daemon = "org.freedesktop.DBus";
        let claim = Message::new_method_call(daemon, "/", daemon, "RequestName").unwrap();
        channel.send_with_reply_and_block(claim.append2("org.bluez", 0u32), PATIENCE).unwrap();
        Self(channel)
    }

    /// Answers calls until a message is `wanted`. Every device is connected.
    fn serve(&self, time: Duration, wanted: impl Fn(&Message) -> bool) -> Option<Message> {
        while let Some(message) = self.0.blocking_pop_message(time).unwrap() {
            if message.msg_type() == MessageType::MethodCall {
                let reply = message.method_return();
                let reply = match &*message.member().unwrap() {
                    "Disconnect" => panic!("a host was dropped, and not seen to leave"),
                    "Get" => reply.append1(Variant(true)),
                    "GetManagedObjects" => {
                        let adapter = [("org.bluez.Adapter1".into(), PropMap::new())].into();
                        reply.append1(Objects::from([(ADAPTER.into(), adapter)]))
                    }
                    _ => reply,
                };
                self.0.send(reply).unwrap();
            }
            if wanted(&message) {
                return Some(message);
            }
        }
        None
    }

    fn call(&self, call: Message) -> Message {
        let serial = self.0.send(call).ok();
        self.serve(PATIENCE, |message| message.get_reply_serial() == serial).unwrap()
    }
}

fn is(member: &str) -> impl Fn(&Message) -> bool {
    move |message| message.member().is_some_and(|name| &*name == member)
}

fn properties(name: &str, value: impl RefArg + 'static) -> PropMap {
    [(name.into(), Variant(Box::new(value) as Box<dyn RefArg>))].into()
}

#[test]
#[ignore = "needs dbus-daemon"]
fn a_bonded_host_is_seen_to_leave_and_its_subscription_serves_the_next() {
    let bus = Bus::start();
    let bluez = Bluez::start(&bus);
    let key = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&key, [7; 16]).unwrap();
    let _share =
        Process::start(bus.host("--reader sim share --ble --host-key-file").arg(key.path()));
    let registration = bluez.serve(PATIENCE, is("RegisterApplication")).unwrap();
    bluez.serve(PATIENCE, is("RegisterAdvertisement")).unwrap();
    let to_share = |path: &Path, interface: &str, member: &str| {
        Message::new_method_call(registration.sender().unwrap(), path, interface, member).unwrap()
    };
    let daemon = "org.freedesktop.DBus";
    let rule = format!("type='signal',sender='{}'", registration.sender().unwrap());
    bluez.call(Message::new_method_call(daemon, "/", daemon, "AddMatch").unwrap().append1(rule));

    let root: Path = registration.read1().unwrap();
    let listing = to_share(&root, "org.freedesktop.DBus.ObjectManager", "GetManagedObjects");
    let objects: Objects = bluez.call(listing).read1().unwrap();
    let path_of = |uuid| {
        let uuid = Uuid::from_u128(uuid).to_string();
        let has_uuid = |own: &PropMap| own["UUID"].as_str() == Some(&uuid);
        objects.iter().find(|(_, all)| all.get(CHARACTERISTIC).is_some_and(has_uuid)).unwrap().0
    };
    let service = SERVICES.iter().find(|s| s.protocol == Protocol::Direct && !s.bonded).unwrap();
    bluez.call(to_share(path_of(service.response), CHARACTERISTIC, "StartNotify"));

    let question = direct::Message::command(class::CONTROL, control::GET_DATA, &[item::SLOT_COUNT]);
    for device in ["dev_00_AA_01_00_00_01", "dev_00_AA_01_00_00_02"] {
        let device = Path::from(format!("{ADAPTER}/{device}"));
        // A write is ignored while another device is the host. No answer is ever confirmed.
        let start = Instant::now();
        loop {
            assert!(start.elapsed() < PATIENCE, "{device} gets no answer");
            let mut options = properties("device", device.clone());
            options.extend(properties("mtu", 247u16));
            let write = to_share(path_of(service.command), CHARACTERISTIC, "WriteValue");
            bluez.0.send(write.append2(question.encode().unwrap(), options)).unwrap();
            if bluez.serve(Duration::from_secs(1), is("PropertiesChanged")).is_some() {
                break;
            }
        }
        // A signal is heard only once `share` has subscribed, and it asks for the state after that.
        bluez.serve(Duration::from_secs(1), is("Get"));
        let left = Message::signal(&device, &PROPERTIES.into(), &"PropertiesChanged".into());
        let change = properties("Connected", false);
        bluez.0.send(left.append3("org.bluez.Device1", change, Vec::<String>::new())).unwrap();
    }
}
