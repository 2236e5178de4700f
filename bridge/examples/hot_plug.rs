//! Takes readers as they come, and shows each card: `cargo run --example hot_plug -- usb ble`.
//!
//! With no selector it takes a simulated reader, and ends after its card.

use cardbridge::{Options, Readers, Result, Slot, Source};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let selectors: Vec<_> = std::env::args().skip(1).collect();
    if !selectors.is_empty() {
        return serve(&selectors, Options::default()).await;
    }
    let readers = Readers::new([Source::new("sim:echo", Options::default())?]);
    let card = readers.next_slot().await?.slot.claim().await?.connect().await?;
    println!("the card {:?} is in", card.name());
    readers.close().await;
    Ok(())
}

async fn serve(selectors: &[String], options: Options) -> Result<()> {
    let source = |selector: &String| Source::new(selector, options.clone().wait(true));
    let readers = Readers::new(selectors.iter().map(source).collect::<Result<Vec<_>>>()?);
    loop {
        let arrival = readers.next_slot().await?;
        tokio::spawn(show_cards(arrival.slot));
    }
}

/// The slot stays valid when its reader leaves and returns.
async fn show_cards(slot: Slot) -> Result<()> {
    loop {
        slot.wait_for_card().await?;
        match slot.connect().await {
            Ok(card) => {
                println!("the card {:?} is in", card.name());
                card.removed().await;
            }
            Err(error) => {
                eprintln!("{error}");
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            }
        }
    }
}
