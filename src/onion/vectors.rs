//! The cell format, pinned by the files in `tests/vectors`.

use data_encoding::HEXLOWER;
use prost::Message;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::Cell;
use super::envelope::LayerSecret;
use super::instruction::Instruction;
use super::route::PAYLOAD_LABEL;
use crate::crypto::{PrivateKey, Secret, unpad};

fn bytes(hex: &Value) -> Vec<u8> {
    HEXLOWER.decode(hex.as_str().unwrap().as_bytes()).unwrap()
}

#[test]
fn the_published_cell_peels_to_the_published_values() {
    let vector: Value =
        serde_json::from_str(include_str!("../../tests/vectors/cell.json")).unwrap();
    let mut cell = Cell::parse(include_bytes!("../../tests/vectors/cell.bin")[..].into()).unwrap();
    let mut entry = bytes(&vector["entry"]).try_into().unwrap();
    let mut payloads = Vec::new();
    for hop in vector["hops"].as_array().unwrap() {
        let onion_key = PrivateKey(Secret::parse(&bytes(&hop["onion_private_key"])).unwrap());
        let secret = LayerSecret::open(&entry, &onion_key).unwrap();
        assert_eq!(secret.0.expose()[..], bytes(&hop["layer_secret"]));
        assert_eq!(secret.cell_key().0.expose()[..], bytes(&hop["cell_key"]));
        assert_eq!(secret.route_key().0.expose()[..], bytes(&hop["route_key"]));
        let slot = cell.peel(&secret.cell_key()).unwrap();
        assert_eq!(Sha256::digest(cell.clone().into_bytes())[..], bytes(&hop["peeled_sha256"]));
        match Instruction::open(&slot.sealed_instruction, &secret).unwrap() {
            Instruction::Forward(next) => entry = next.0[0].entry,
            Instruction::Deliver(deliver) => {
                let squad_key = Secret::parse(&bytes(&vector["squad_key"])).unwrap();
                assert_eq!(deliver.mac, deliver.expected_mac(&squad_key, &secret));
                let padded = deliver.key.open(PAYLOAD_LABEL, cell.payload_mut()).unwrap();
                payloads.push(unpad(padded).unwrap().to_vec());
            }
        }
    }
    assert_eq!(payloads, [bytes(&vector["payload"])]);
}

#[test]
fn generate() {
    use crate::identity::test_devices;
    let (keys, d): (Vec<_>, Vec<_>) = test_devices(13, 1).into_iter().unzip();
    let layers: Vec<super::Layer> = d.chunks(3).map(<[_]>::to_vec).collect();
    let rng = &mut crate::crypto::test_rng(2);
    let o = &keys[12];
    let tail = super::Route::ending_at(
        &layers[4],
        &o.squad,
        o.peer(),
        super::TransferId([9; 16]),
        1_800_604_800,
        rng,
    )
    .behind(&layers[2..4], rng);
    let route = tail.clone().behind(&layers[..2], rng);
    let payload = b"a test vector".to_vec();
    let mut cell = route.cell(&payload, rng).unwrap();
    std::fs::write("tests/vectors/cell.bin", cell.clone().into_bytes()).unwrap();
    let h = |b: &[u8]| HEXLOWER.encode(b);
    let mut entry = route.first().0[0].entry;
    let mut hops = vec![];
    for i in 0..5 {
        let k = keys[i * 3].onion_keys().next().unwrap();
        let s = LayerSecret::open(&entry, k).unwrap();
        let slot = cell.peel(&s.cell_key()).unwrap();
        hops.push(serde_json::json!({"onion_private_key": h(k.0.expose()), "layer_secret": h(s.0.expose()), "cell_key": h(s.cell_key().0.expose()), "route_key": h(s.route_key().0.expose()), "peeled_sha256": h(&Sha256::digest(cell.clone().into_bytes()))}));
        if let Some(Instruction::Forward(n)) = Instruction::open(&slot.sealed_instruction, &s) {
            entry = n.0[0].entry
        }
    }
    std::fs::write("tests/vectors/cell.json", serde_json::to_string_pretty(&serde_json::json!({"entry": h(&route.first().0[0].entry), "hops": hops, "squad_key": h(o.squad.expose()), "payload": h(&payload.encode_to_vec())})).unwrap() + "\n").unwrap();
    let t = crate::transfer::Ticket::new(
        tail,
        PrivateKey::random(rng).public(),
        Secret::random(rng),
        1_800_604_800,
        crate::transfer::Manifest::of("notes.txt", b"abc").summary,
    );
    std::fs::write("tests/vectors/ticket.txt", t.to_text()).unwrap();
    std::fs::write("tests/vectors/ticket.json", serde_json::to_string_pretty(&serde_json::json!({"body_sha256": h(&t.hash()), "expires": t.expires, "name": "notes.txt", "size": 3, "id": t.tail.id().to_string(), "secret": h(t.secret.expose()), "public_key": h(t.public_key.as_bytes()), "first_layer": t.tail.first().0.iter().map(|m| m.contact.peer.to_string()).collect::<Vec<_>>() })).unwrap() + "\n").unwrap();
}
